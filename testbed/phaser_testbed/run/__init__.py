"""Opening a bench and measuring on it. No other package touches a radio but through this one."""
