"""Whether two radios behave as airmean assumes, judged by what each hears of the other."""
