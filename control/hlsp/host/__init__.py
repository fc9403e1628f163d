"""The Linux machine beneath the router: netlink, and the sockets that protocols speak on."""
