"""The papers' other methods, behind the same interface as the default one."""
