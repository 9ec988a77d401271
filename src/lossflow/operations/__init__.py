"""Keeping an installation running: the inbox, the schedule, the webhook, init and selftest."""
