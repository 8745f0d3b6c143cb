"""A small news site with logins, to run behind darecache. docs/site.md says how."""
