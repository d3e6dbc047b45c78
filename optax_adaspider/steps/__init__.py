"""Step rules, one per file. They see estimates and params, never data or losses."""
