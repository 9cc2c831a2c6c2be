//! `casfs key issue`, `list` and `revoke`.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use casfs_net::admin::{Leader, Survey};
use casfs_net::{Clock, SystemClock};
use casfs_protocol::keyring::{ClientKey, KeyChange, KeyId, KeyRecord, Keyring};
use casfs_protocol::wire::Role;
use casfs_protocol::{Epoch, health};
use serde::Serialize;

use crate::config::{RollbackGuard, Settings};
use crate::nodes::admin::{Admin, ClusterView};
use crate::output::{complain, quoted, say, table, units};

/// How long to wait for all nodes to learn of a revocation.
const REVOCATION_TIMEOUT: Duration = Duration::from_secs(10);

/// The fields of `--json`.
#[derive(Serialize)]
struct KeyReport {
    name: String,
    read_only: bool,
    /// Seconds since 1970.
    issued: i64,
    revoked: bool,
}

/// Has the leader apply `change`, if there is one, and returns the resulting keys and epoch.
async fn keys_after(leader: &mut Leader, change: Option<KeyChange>) -> anyhow::Result<(Keyring, Epoch)> {
    let lost = "the leader was lost; `casfs key list` shows whether anything has changed";
    Ok(leader.keys_after(change).await.context(lost)??)
}

pub(crate) async fn issue(admin: Admin, name: String, read_only: bool, out: &Path) -> anyhow::Result<()> {
    let authority = admin.config.authority().with_context(|| admin.file.display().to_string())?;
    ensure!(
        out.symlink_metadata().is_err(),
        "{} exists, and a key never overwrites a file; choose another --out",
        out.display()
    );
    let (key, mut rollback) = (ClientKey { id: KeyId(rand::random()), read_only }, RollbackGuard::default());
    let ClusterView { mut leader, map, .. } = admin.find_leader().await?;
    let settings = Settings::new(&admin.addresses(&map), authority.issue(Role::Client(key))?);
    let cannot_write = || format!("cannot write {}", out.display());
    let file = rollback.create_secret_file(std::path::absolute(out)?).with_context(cannot_write)?;
    // The cluster records the key before it is saved, so that every saved key can be revoked.
    keys_after(&mut leader, Some(KeyChange::Issue { key, name: name.clone(), now: SystemClock.wall() }))
        .await?;
    settings
        .save(file)
        .and_then(|()| rollback.sync())
        .with_context(cannot_write)
        .context("revoke the key, and issue it again")?;
    rollback.commit();
    say(format!("Issued the {} key {name}. Keep {} secret.", access(read_only), quoted(out)));
    say(format!("To mount with it:  casfs mount {} MOUNTPOINT", quoted(out)));
    Ok(())
}

pub(crate) async fn list(admin: Admin, json: bool) -> anyhow::Result<()> {
    let (keyring, _) = keys_after(&mut admin.find_leader().await?.leader, None).await?;
    let mut records: Vec<_> = keyring.records().values().cloned().collect();
    records.sort_by_key(|record| (record.issued.seconds, record.name.clone()));
    let keys = records.into_iter().map(|KeyRecord { name, read_only, issued, revoked }| KeyReport {
        name,
        read_only,
        issued: issued.seconds,
        revoked,
    });
    if json {
        say(serde_json::json!({ "keys": keys.collect::<Vec<_>>() }));
    } else {
        let now = SystemClock.wall().seconds;
        let row = |key: KeyReport| {
            let age = units::count((now.saturating_sub(key.issued).max(0) / 86_400) as u64, "day");
            [
                key.name,
                access(key.read_only).into(),
                age,
                if key.revoked { "revoked" } else { "valid" }.into(),
            ]
            .map(Some)
        };
        say(table::of(["NAME", "ACCESS", "AGE", "STATE"], keys.map(row)));
    }
    Ok(())
}

/// Returns whether every node is known to refuse the key.
pub(crate) async fn revoke(admin: Admin, name: &str) -> anyhow::Result<bool> {
    let mut leader = admin.find_leader().await?.leader;
    let (keyring, _) = keys_after(&mut leader, None).await?;
    let named = keyring.records().iter().filter(|(_, record)| record.name == name);
    let (&key, _) = named
        .min_by_key(|(_, record)| record.revoked)
        .with_context(|| format!("there is no key named {name:?}; `casfs key list` shows them"))?;
    let (_, epoch) = keys_after(&mut leader, Some(KeyChange::Revoke(key))).await?;
    let have_heard = |survey: &Survey| survey.statuses.values().all(|status| status.epoch >= epoch);
    let Survey { statuses, .. } = admin.survey(REVOCATION_TIMEOUT, have_heard).await?;
    let members = health::newest_map(&statuses)
        .context("it is revoked, but no node answers any more; see `casfs status`")?
        .members
        .keys();
    let unaware = members.filter(|node| statuses.get(node).is_none_or(|status| status.epoch < epoch));
    let unaware: Vec<_> = unaware.map(ToString::to_string).collect();
    say(format!("Revoked the key {name}, and expelled its mounts."));
    if !unaware.is_empty() {
        complain(format!(
            "{} will refuse it only after hearing from the other nodes; see `casfs status`",
            unaware.join(", ")
        ));
    }
    Ok(unaware.is_empty())
}

fn access(read_only: bool) -> &'static str {
    if read_only { "read-only" } else { "read-write" }
}
