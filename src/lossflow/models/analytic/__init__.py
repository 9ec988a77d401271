"""CreditRisk+ loss distributions on a grid."""
