"""One run: building it, its loop, monitoring, resuming, tuning before and judging after."""
