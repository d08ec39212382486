"""Fair sites, worked out at the root from what each agent offers."""
