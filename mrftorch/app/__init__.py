"""The `mrftorch` command. Nothing that runs before a job starts imports torch."""
