//! A power cut and a full disk, on a real file system in a loop device.

use std::{fs, io::Write, path::PathBuf, process::Command};

use crate::support::*;

const ON_DISK: &str =
    "[store]\nurl = 'sqlite:disk/faultgate.db'\n[sinks.out]\ntype = 'file'\npath = 'disk/out.jsonl'\n";

/// ext4, mounted as `disk` in a gate's folder.
struct Disk {
    image: PathBuf,
    folder: PathBuf,
}

fn run(command: &mut Command) {
    assert!(command.status().unwrap().success(), "{command:?}");
}

impl Disk {
    fn new(gate: &Gate, megabytes: u64) -> Self {
        let disk = Self { image: gate.path("disk.img"), folder: gate.path("disk") };
        fs::File::create(&disk.image).unwrap().set_len(megabytes << 20).unwrap();
        fs::create_dir(&disk.folder).unwrap();
        std::os::unix::fs::symlink("disk/out.jsonl", gate.path("out.jsonl")).unwrap();
        run(Command::new("mkfs.ext4").args(["-q", "-m", "0"]).arg(&disk.image));
        disk.mount();
        disk
    }

    fn mount(&self) {
        run(Command::new("mount").args(["-o", "loop"]).args([&self.image, &self.folder]));
    }

    /// Stops the file system without flushing its journal, so that all that is not synced is lost.
    fn cut_power(&self) {
        run(Command::new("xfs_io").args(["-x", "-c", "shutdown"]).arg(&self.folder));
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.folder).status();
    }
}

#[tokio::test]
#[ignore = "needs root, loop devices, mkfs.ext4 and xfs_io"]
async fn nothing_acknowledged_is_lost_to_a_power_cut() {
    let mut gate = Gate::configured(ON_DISK);
    let disk = Disk::new(&gate, 128);
    gate.restart().await;
    let (flood, mut unsynced_lost) = (Flood::start(&[&gate]), 0);
    for round in 0..6 {
        flood.advance(60 + 9 * round).await;
        let unsynced = format!("disk/unsynced-{round}");
        gate.write(&unsynced, "not synced");
        disk.cut_power();
        gate.kill();
        run(Command::new("umount").arg(&disk.folder));
        disk.mount();
        unsynced_lost += usize::from(gate.read(&unsynced).is_empty());
        gate.restart().await;
    }
    assert!(unsynced_lost > 0, "the cuts lost nothing, so they prove nothing");
    let ledger = flood.stop().await;
    ledger.check(|| gate.events()).await;
    let stored = gate.run("events list --json --limit 100000").await.lines();
    let stored = std::collections::HashSet::<String>::from_iter(each(&stored, "id"));
    assert!(ledger.acknowledged.iter().all(|(id, _)| stored.contains(id)));
}

#[tokio::test]
#[ignore = "needs root, loop devices and mkfs.ext4"]
async fn a_real_full_disk_refuses_honestly_and_recovers_by_itself() {
    let service = Downstream::answering(200).await;
    let mut gate = Gate::configured(&(ON_DISK.to_owned() + &service.sink("service", "http", "")));
    let _disk = Disk::new(&gate, 16);
    gate.restart().await;
    let flood = Flood::start(&[&gate]);
    flood.advance(20).await;
    let mut ballast = fs::File::create(gate.path("disk/ballast")).unwrap();
    wait_until("the store to be full", async || {
        while ballast.write_all(&[1; 4096]).is_ok() {}
        gate.status_of("/readyz").await == 503
    })
    .await;
    wait_until("the advice", async || gate.log().contains("make room")).await;
    drop(ballast);
    fs::remove_file(gate.path("disk/ballast")).unwrap();
    flood.advance(20).await;
    let ledger = flood.stop().await;
    ledger.check(|| service.taken()).await;
    ledger.check(|| gate.events()).await;
}
