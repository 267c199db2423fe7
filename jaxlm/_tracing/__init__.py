"""Users' functions as jaxprs, the rewrites of those, and the cache of compiled programs."""
