<?xml version="1.0"?>
<clickhouse>
    <!-- Two teams on one cluster. -->
    <resources_and_workloads>
        RESOURCE remote_read (READ DISK s3);
        WORKLOAD all SETTINGS max_concurrent_queries = 100, max_bytes_per_second = '100Mi' FOR remote_read;
        WORKLOAD dashboards IN all SETTINGS weight = 9, guaranteed_slot_share = 0.25, queue_order = 'fair',
            max_concurrent_queries_per_org = 10, max_concurrent_queries_per_org = 40 FOR ORG 'zoë &amp; co', engine.max_threads = 8;
        WORKLOAD `ad hoc` IN all SETTINGS priority = 1, max_queries_per_second = 2.5, max_burst_queries = 0;
    </resources_and_workloads>
    <throw_on_unknown_workload>true</throw_on_unknown_workload>
    <default_workload>ad hoc</default_workload>
    <profiles>
        <panels>
            <workload>dashboards</workload>
            <constraints><workload><const/></workload></constraints>
        </panels>
    </profiles>
    <users>
        <grafana><profile>panels</profile></grafana>
    </users>
</clickhouse>
