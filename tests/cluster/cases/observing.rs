//! `stats`, `bench`, the metrics and the alert rules.

use serde_json::Value;

use crate::harness::{Cluster, Sandbox, eventually};

const RULES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/alerts.yml");

#[test]
fn metrics_are_served_only_where_asked_and_have_all_that_the_alerts_need() {
    let here = Sandbox::new();
    here.sh("$CASFS up mnt --dir c --nodes 1; echo data >mnt/f");
    assert_eq!(here.sh("ss -Hltn; $CASFS down --dir c >/dev/null"), "");
    here.sh("sed -i 's/^\\[node\\]/&\\nmetrics = \"127.0.0.1:9700\"/' c/node1/node.toml
        $CASFS up mnt --dir c -o metrics=127.0.0.1:9701; cat mnt/f");
    let scrape = || here.sh("curl -sSf --noproxy '*' -m 20 127.0.0.1:9700/metrics 127.0.0.1:9701/metrics");
    let value = |page: &str, name: &str| {
        let line = page.lines().find(|line| line.starts_with(&format!("{name}{{cluster=")));
        line.and_then(|line| line.rsplit(' ').next()?.parse::<f64>().ok())
    };
    eventually("the leader has called", || value(&scrape(), "casfs_node_has_leader") == Some(1.0));
    let (page, rules) = (scrape(), std::fs::read_to_string(RULES).unwrap());
    assert_eq!(
        ["casfs_mount_read_bytes_total", "casfs_node_element_bytes"].map(|name| value(&page, name)),
        [Some(5.0); 2]
    );
    assert!(rules.contains("casfs_"), "the rules name no metric");
    for name in
        rules.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| word.starts_with("casfs_"))
    {
        assert!(value(&page, name).is_some(), "{name} is not in {page}");
    }
    here.sh(&format!("promtool check rules {RULES}; printf 'junk\\0\\n\\n' >/dev/tcp/127.0.0.1/9700"));
    assert_eq!(here.sh("curl -s --noproxy '*' -m 20 -o /dev/null -w '%{http_code}' 127.0.0.1:9700/"), "404");
}

#[test]
fn stats_show_work_under_way_and_status_shows_who_does_it() {
    let mut cluster = Cluster::with_layout(1, "");
    let path = cluster.mount("mnt");
    let lines = cluster
        .sh("timeout 60 sh -c 'until [ -e stop ]; do head -c 1M /dev/zero >mnt/f; sleep 0.05; done' &
        until [ -s mnt/f ]; do sleep 0.01; done; $CASFS stats mnt --json --count 3; touch stop; wait");
    let lines: Vec<Value> = lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let shows_writes =
        |line: &Value| line["written_bytes_s"].as_f64() > Some(0.0) && line["write_ms"].is_f64();
    assert!(lines.len() == 3 && lines.iter().any(shows_writes) && lines[2]["read_ms"].is_null(), "{lines:?}");
    assert!(cluster.sh("$CASFS stats mnt --count 1").contains("CACHE HITS"));
    cluster.refused("$CASFS stats .", &["no casfs volume"]);

    let status = cluster.status_with_leader();
    let client = &status["clients"][0];
    assert!(
        client["mount"].as_str().unwrap().ends_with(path.to_str().unwrap()) && client["key"] == "client",
        "{client}"
    );
    assert!(status["raw_total_bytes"].as_u64() > status["free_bytes"].as_u64());
}

#[test]
fn bench_gives_every_rate_and_leaves_nothing() {
    let mut cluster = Cluster::with_layout(1, "");
    cluster.mount("mnt");
    let report: Value =
        serde_json::from_str(&cluster.sh("$CASFS bench mnt --size 8M --files 150 --json")).unwrap();
    let figures = report.as_object().unwrap();
    assert!(figures.len() == 9 && figures.values().all(|figure| figure.as_f64() > Some(0.0)), "{report}");
    assert_eq!(cluster.sh("ls -A mnt"), "");
    cluster.refused("$CASFS bench nowhere", &["nowhere", "No such file"]);
}
