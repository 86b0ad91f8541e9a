"""What every layer needs and none owns: options, text, threads, tasks, atomic writes and results."""
