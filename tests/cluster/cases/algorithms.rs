//! The five algorithms on real nodes: their costs, and a filesystem on each.

use std::fs;

use serde_json::Value;

use crate::harness::suites::fsx;
use crate::harness::{Cluster, MIB, Sandbox, eventually, noise, waits_for_a_page, waits_on_a_mount};

fn costs_match_the_paper(n: f64, f: f64) {
    let here = Sandbox::new().in_memory();
    // Each mostly waits for its nodes to rest, so they run side by side.
    let measure = |name: &str| {
        let flags = format!("--algorithm {name} --width {n} --tolerate {f} --blocks 32");
        let report = here.sh(&format!("TMPDIR=$PWD $CASFS bench costs --json {flags}"));
        serde_json::from_str::<Value>(&report).unwrap()["algorithms"][0].take()
    };
    let (coded, optimal, replicas) = (n / (n - 2.0 * f), n / (n - f), 2.0 * f + 1.0);
    let table = [
        ("casgc", [coded, coded, 2.0 * coded]),
        ("cas", [coded; 3]),
        ("ccoas", [optimal; 3]),
        ("abd", [n, 2.0 * n, n]),
        ("ldr", [replicas, f + 1.0, replicas]),
    ];
    let rows = std::thread::scope(|scope| {
        table.map(|(name, _)| scope.spawn(move || measure(name))).map(|thread| thread.join().unwrap())
    });
    let figures = |costs: &Value| ["write", "read", "stored"].map(|what| costs[what].as_f64().unwrap());
    // An element is rounded up to a whole byte.
    let close = |a: [f64; 3], b: [f64; 3]| a.into_iter().zip(b).all(|(a, b)| (a - b).abs() < 1e-3);
    for (row, (name, formulas)) in rows.iter().zip(table) {
        let (payload, total) =
            (figures(&row["shortcuts_off"]["payload"]), figures(&row["shortcuts_off"]["total"]));
        assert!(
            row["algorithm"] == name && close(payload, formulas) && close(figures(&row["paper"]), formulas),
            "{row}"
        );
        assert!(total[0] > payload[0] && total[1] > payload[1], "{row}");
    }
    // A reader rightly fetches parity too when a node is late, as one may be on a busy machine.
    let is_least = |row: &Value| close(figures(&row["shortcuts_on"]["payload"]), [coded, 1.0, coded]);
    assert!(is_least(&rows[0]) || (0..3).any(|_| is_least(&measure("casgc"))), "{}", rows[0]);
    assert_eq!(here.sh("ls -A"), "", "the temporary cluster is gone");
}

#[test]
fn costs_match_the_paper_on_six_nodes() {
    costs_match_the_paper(6.0, 1.0);
}

#[test]
fn costs_match_the_paper_on_ten_nodes() {
    costs_match_the_paper(10.0, 2.0);
}

#[test]
fn each_algorithm_carries_a_filesystem_through_the_loss_of_a_node() {
    for flags in ["cas", "casgc --k 2 --delta 3", "ccoas", "abd", "ldr"] {
        let mut cluster = Cluster::with_layout(6, &format!("--algorithm {flags}"));
        let (a, b, data) = (cluster.mount_with("a", "cache=1M"), cluster.mount("b"), noise(1, 5 * MIB + 1));
        fsx(&cluster, "a/fsx", 1, 500);
        fs::write(a.join("before"), &data).unwrap();
        cluster.unmount("a");
        cluster.kill(&["node2"]);
        cluster.mount("a");
        fs::write(a.join("during"), &data).unwrap();
        assert!(["before", "during"].iter().all(|name| fs::read(b.join(name)).unwrap() == data), "{flags}");

        cluster.sh("rm a/*");
        cluster.unmount("a");
        cluster.start_nodes(&["node2"]);
        eventually("removal has freed it all", || {
            let status = cluster.status();
            (0..6).all(|node| status["nodes"][node]["element_bytes"] == 0)
        });
    }
}

#[test]
fn ccoas_delivers_elements_after_the_write_and_readers_wait_for_them() {
    let mut cluster = Cluster::with_layout(6, "--algorithm ccoas");
    let (a, data) = (cluster.mount("a"), noise(1, MIB));
    cluster.mount("b");
    cluster.kill(&["node6"]);
    fs::write(a.join("f"), &data).unwrap();
    fs::write(cluster.path("expected"), &data).unwrap();
    // The reader takes its leases now, so that it will need nothing of the writer but the elements.
    cluster.sh("stat b/f");
    let leader = cluster.leader();
    cluster.freeze("a");
    // In this order, so that repair never finds enough elements to make node6's from.
    cluster.kill(&[if leader == "node1" { "node2" } else { "node1" }]);
    cluster.start_nodes(&["node6"]);

    let mut reader = cluster.command("cmp").args(["b/f", "expected"]).spawn().unwrap();
    std::thread::sleep(std::time::Duration::from_secs(2));
    eventually("it waits", || waits_on_a_mount(&reader) || waits_for_a_page(&reader));
    assert!(reader.try_wait().unwrap().is_none(), "four elements are not enough for a (6, 5) code");
    cluster.signal("a", rustix::process::Signal::CONT);
    assert!(reader.wait().unwrap().success());
}

#[test]
fn init_names_each_algorithms_drawback() {
    let here = Sandbox::new();
    let init =
        |name: &str| format!("$CASFS init {name} $(seq -f '--node 127.0.0.1:700%g' 6) --algorithm {name}");
    for (name, grows, stalls) in [
        ("casgc", false, false),
        ("cas", true, false),
        ("ccoas", true, true),
        ("abd", false, false),
        ("ldr", true, false),
    ] {
        let said = here.sh(&init(name));
        assert_eq!((said.contains("without bound"), said.contains("stall")), (grows, stalls), "{said}");
    }
    here.sh("rm -r ./*");
    here.refused(&(init("ccoas") + " --k 4"), &["k = N−f", "--k 5"]);
    here.refused(&(init("abd") + " --k 4"), &["k = 1", "--k 1"]);
    here.refused(&(init("ldr") + " --tolerate 3"), &["N ≥ 2f+1", "--tolerate 2"]);
    here.refused(&(init("cas") + " --delta 2"), &["only casgc"]);
}
