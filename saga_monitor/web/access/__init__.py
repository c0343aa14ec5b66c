"""What stands between the network and the pages: proxies, origins, single sign-on and throttling."""
