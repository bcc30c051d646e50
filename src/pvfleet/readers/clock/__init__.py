"""Time stamps to intervals in UTC."""
