//! Snapshots by schedule, on the simulator's calendar, which begins in 1970.

use super::super::admin::MINUTE;
use super::super::bench::Bench;
use crate::catalog::settings::{self, Setting};
use crate::catalog::snapshots;
use crate::runtime::Runtime;
use crate::snapshots::commands;

fn with_schedule(retention: &str) -> Bench {
    let bench = Bench::new();
    set(&bench, retention);
    bench
}

fn set(bench: &Bench, retention: &str) {
    bench
        .daemon
        .pool
        .change(|txn| {
            settings::set(txn, Setting::Snapshots, retention);
            Ok(())
        })
        .unwrap();
    bench.finish_jobs();
}

fn pass(bench: &Bench, minutes: u32) {
    bench.daemon.clock().block_for(MINUTE * minutes);
    bench.finish_jobs();
}

/// To the minute.
fn names(bench: &Bench) -> Vec<String> {
    let all = bench.daemon.pool.read(snapshots::all).unwrap().into_iter();
    let name = |name: String| {
        name.strip_prefix("auto-1970-01-")
            .map_or(name.clone(), |it| it[..7].to_owned())
    };
    all.map(|(_, it)| name(String::from_utf8(it.identity.name.into_vec()).unwrap()))
        .collect()
}

#[test]
fn it_keeps_what_it_is_told_to_and_all_that_were_made_by_hand() {
    let bench = with_schedule("hourly:2,daily:2");
    commands::create(&bench.daemon.fs, b"mine", None).unwrap();
    for hour in 0..51 {
        bench.file(&hour.to_string(), 10);
        pass(&bench, 60);
    }
    assert_eq!(
        names(&bench),
        ["mine", "02-0000", "03-0000", "03-0200", "03-0300"]
    );
    set(&bench, "hourly:1");
    assert_eq!(names(&bench), ["mine", "03-0300"]);
    set(&bench, "off");
    bench.file("unkept", 10);
    pass(&bench, 600);
    assert_eq!(names(&bench), ["mine", "03-0300"]);
}

#[test]
fn a_change_waits_for_its_period_and_an_idle_pool_is_left_alone() {
    let bench = with_schedule("hourly:24");
    pass(&bench, 10);
    bench.file("new", 10);
    pass(&bench, 10);
    bench.daemon.pool.sync().unwrap();
    assert_eq!(names(&bench), ["01-0000"]);
    pass(&bench, 10);
    pass(&bench, 30);
    assert_eq!(names(&bench), ["01-0000", "01-0100"]);
    let traffic = || {
        Vec::from_iter(
            bench
                .machine
                .lock()
                .bays
                .iter()
                .map(|it| (it.volume.read_bytes, it.volume.written_bytes)),
        )
    };
    let before = traffic();
    (0..100).for_each(|_| pass(&bench, 45));
    assert_eq!((names(&bench).len(), traffic()), (2, before));
}
