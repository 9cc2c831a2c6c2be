//! The dashboard, in a browser, and the one for Grafana.

use crate::harness::{Cluster, Sandbox, eventually};

const PAGE: &str = "http://127.0.0.1:7080";

/// The page as its script has drawn it. With `CASFS_PICTURES`, that folder also gets a picture.
fn drawn(cluster: &Cluster, name: &str) -> String {
    let picture = std::env::var("CASFS_PICTURES")
        .map(|folder| format!("--screenshot={folder}/{name}.png"))
        .unwrap_or_default();
    cluster.sh(&format!(
        "timeout 200 chromium --headless --no-sandbox --disable-gpu --window-size=1200,900 --virtual-time-budget=1500 {picture} --dump-dom {PAGE}"
    ))
}

#[test]
fn the_page_shows_the_cluster_healthy_and_with_a_node_down_and_only_to_itself() {
    let addresses = [1, 2, 3].map(|number| format!("127.0.0.1:700{number},zone=rack{number}"));
    let mut cluster = Cluster::at(Sandbox::new().in_memory(), &addresses, "");
    cluster.mount_with("a", "cache=1M,direct_io");
    cluster.sh("mkdir a/home; head -c 8M /dev/urandom >a/home/f");
    cluster.admin("snapshot create '<i>monday'");
    cluster.admin("quota set /home --size 1GiB");
    let mut server = cluster.shell("exec $CASFS dashboard --config c/admin.toml >/dev/null").spawn().unwrap();
    let state = |cluster: &Cluster| {
        serde_json::from_str::<serde_json::Value>(
            &cluster.sh(&format!("curl -s {PAGE}/state.json || echo null")),
        )
        .unwrap()
    };
    eventually("it has seen reads and writes", || {
        cluster.sh("dd if=a/home/f of=a/home/g bs=1M conv=fsync");
        let samples = state(&cluster)["samples"].as_array().cloned().unwrap_or_default();
        samples.iter().filter(|sample| sample["read_ms"].is_f64() && sample["write_ms"].is_f64()).count() > 2
    });
    eventually("it shows health", || state(&cluster)["status"]["healthy"] == true);
    eventually("it has the lists", || {
        ["snapshots", "quotas"].iter().all(|list| state(&cluster)[list].is_array())
    });
    let page = drawn(&cluster, "healthy");
    for text in [
        "is healthy",
        "<td>rack2</td>",
        "&lt;i&gt;monday",
        "MiB of 1 GiB",
        "/a</td>",
        "<path class=\"write\" d=\"M",
    ] {
        assert!(page.contains(text), "{text}: {page}");
    }
    cluster.kill(&["node3"]);
    eventually("it shows the fault", || state(&cluster)["status"]["nodes"][2]["up"] == false);
    let page = drawn(&cluster, "node-down");
    assert!(page.contains("needs attention") && page.contains("node3 is down"), "{page}");

    for (flags, code) in [
        ("-H 'Host: other.example:7080'", "403"),
        ("-H 'Origin: http://other.example'", "403"),
        ("-H 'Sec-Fetch-Site: same-site'", "403"),
        ("-X POST", "405"),
        ("-H 'Host: localhost:8000'", "200"),
    ] {
        assert_eq!(
            cluster.sh(&format!("curl -so /dev/null -w '%{{http_code}}' {flags} {PAGE}/state.json")),
            code,
            "{flags}"
        );
    }
    server.kill().unwrap();
    server.wait().unwrap();
}

#[test]
fn the_grafana_dashboard_asks_only_for_metrics_that_exist() {
    let mut cluster = Cluster::with_layout(1, "");
    cluster.kill(&["node1"]);
    cluster.sh("sed -i 's/^.node.$/&\\nmetrics = \"127.0.0.1:9700\"/' c/node1/node.toml");
    cluster.start_nodes(&["node1"]);
    cluster.mount_with("a", "metrics=127.0.0.1:9701");
    let served = cluster.sh("curl -s http://127.0.0.1:970{0,1}/metrics");
    let text = include_str!("../../../packaging/grafana.json");
    assert!(serde_json::from_str::<serde_json::Value>(text).unwrap()["panels"][0].is_object());
    for name in
        text.split(|c: char| !c.is_ascii_lowercase() && c != '_').filter(|word| word.starts_with("casfs_"))
    {
        assert!(served.contains(&format!("\n{name}{{")), "{name}");
    }
}
