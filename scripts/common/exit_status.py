"""What a command's exit status means. It is 0 when the command has done its job."""

BAD_INPUT, NOT_MET, INTERRUPTED = 2, 3, 130
