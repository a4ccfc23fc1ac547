"""Many nodes: scenario files, readers, the contact clock, launchers and run folders."""
