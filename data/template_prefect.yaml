# Deploys lossflow's flows to your own Prefect server. The worker needs lossflow installed, and the workspace.
#
#   prefect worker start --type process --pool lossflow
#   %(command)s
#
# The flows read the workspace's lossflow.yaml. See docs/operations.md.
name: lossflow
pull: []

definitions:
  work_pool: &work_pool
    name: lossflow
    job_variables:
      env:
        DO_NOT_TRACK: "1"
        PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY: "false"
        PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS: "false"
  parameters: &parameters
    # The full path, as the worker sees it.
    workspace: %(workspace)s

deployments:
  - name: lossflow
    description: The monthly calibration, from the settings' history.sources and, with history.records.from_store, the stored snapshots.
    entrypoint: lossflow.flows.calibration.calibration_flow
    work_pool: *work_pool
    parameters: *parameters
    concurrency_limit: 1
    schedules:
      - cron: %(cron)s
        timezone: %(timezone)s
        parameters: {trigger: schedule}

  - name: lossflow
    description: Runs each new snapshot in the workspace's inbox, once.
    entrypoint: lossflow.flows.inbox.inbox_flow
    work_pool: *work_pool
    parameters: *parameters
    # One sweep takes every file, so those that queued while the worker was away are dropped.
    concurrency_limit: {limit: 1, collision_strategy: CANCEL_NEW}
    triggers:
      - name: lossflow snapshot arrived
        expect: [lossflow.snapshot.arrived]
    # An event can be lost, so the inbox is also swept.
    schedules:
      - cron: "*/15 * * * *"

  - name: lossflow
    description: One run on a named snapshot.
    entrypoint: lossflow.flows.portfolio.portfolio_flow
    work_pool: *work_pool
    parameters: *parameters
