"""The one runner over scenarios, its executors and the compilation cache."""
