"""What every widget shares: its dock, its run and the steps that follow."""
