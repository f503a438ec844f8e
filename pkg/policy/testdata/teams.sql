-- Two teams on one cluster.
CREATE RESOURCE remote_read (READ DISK s3);
CREATE WORKLOAD all SETTINGS max_concurrent_queries = 100, max_bytes_per_second = '100Mi' FOR remote_read;
CREATE WORKLOAD dashboards IN all SETTINGS weight = 9, guaranteed_slot_share = 0.25, queue_order = 'fair',
    max_concurrent_queries_per_org = 10, max_concurrent_queries_per_org = 40 FOR ORG 'zoë & co', engine.max_threads = 8;
CREATE WORKLOAD `ad hoc` IN all SETTINGS priority = 1, max_queries_per_second = 2.5, max_burst_queries = 0;
SET throw_on_unknown_workload = true, default_workload = 'ad hoc';
PIN USER 'grafana' TO WORKLOAD dashboards;
