"""Reading scenario files as people save them."""
