"""The production state machines in virtual time, replayable from one seed."""
