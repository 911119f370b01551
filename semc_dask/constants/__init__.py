"""The constants that decide a result, each with its reason. Those that only affect speed stay where they are used."""
