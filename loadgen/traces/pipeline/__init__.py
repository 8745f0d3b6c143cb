"""From parsed fields to a workload: filter the requests, sort them and number their objects."""
