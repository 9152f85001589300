//! The automatic choice, and the advice given for parameters that make no code.

use regenfs::code::CodeKind::{self, *};
use regenfs::code::{Assignment, Code, CodeRequest, CodeSpec};

use crate::support::*;

const KINDS: [CodeKind; 7] = [Rs, PmRbt, PmMsr, Clay, Butterfly, Beehive, BeehiveMds];

fn chosen(request: &CodeRequest) -> String {
    CodeSpec::choose(request).map_or_else(|error| error.to_string(), |spec| spec.to_string())
}

#[test]
fn auto_picks_these() {
    let cases = [
        (1, 2, 8192, "rs 1+2"),
        (2, 1, 8192, "rs 2+1"),
        (2, 2, 8192, "pm-rbt 2+2 (d=3)"),
        (2, 4, 8192, "pm-rbt 2+4 (d=5)"),
        (3, 2, 8192, "clay 3+2"),
        (3, 3, 8192, "pm-rbt 3+3 (d=5)"),
        (4, 2, 8192, "clay 4+2"),
        (6, 6, 8192, "pm-rbt 6+6 (d=11)"),
        (8, 4, 8192, "clay 8+4"),
        (12, 2, 8192, "clay 12+2"),
        (12, 11, 8192, "pm-rbt 12+11 (d=22)"),
        (10, 4, 8192, "rs 10+4"),
        (10, 4, 16384, "clay 10+4"),
        (3, 2, 256, "butterfly 3+2"),
        (3, 3, 191, "rs 3+3"),
    ];
    for (k, r, block_kib, expected) in cases {
        let mut request = CodeRequest::new(k, r);
        request.block_size = block_kib << 10;
        assert_eq!(chosen(&request), expected);
    }
}

#[test]
fn no_code_with_large_enough_sub_blocks_rebuilds_data_for_less_than_auto() {
    let reads = |code: &Code| {
        (0..code.k())
            .map(|block| code.repair_reads(block))
            .sum::<f64>()
    };
    for code in all_codes(8)
        .iter()
        .filter(|code| code.spec().kind() != Beehive)
    {
        let auto = build(&CodeRequest::new(code.k(), code.r()));
        assert!(
            reads(&auto) <= reads(code) + 1e-9,
            "{code:?} beats {auto:?}"
        );
    }
}

/// The helpers' seconds for all data blocks, from the code's own plans, on disks of 180 MB/s and 8 ms.
fn disk_time(code: &Code, block_size: u64) -> f64 {
    let (alpha, mut seconds) = (code.alpha(), 0.0);
    let pass = block_size as f64 / alpha as f64 / 180e6;
    for lost in 0..code.k() {
        let plan = code
            .plan(&sub_blocks(code, &[lost]), &without(code, &[lost]))
            .unwrap();
        let mut last = None;
        for &index in plan.inputs() {
            seconds += pass
                + match last
                    .replace(index)
                    .filter(|last| last / alpha == index / alpha)
                {
                    Some(last) => ((index - last - 1) as f64 * pass).min(0.008),
                    None => 0.008,
                };
        }
    }
    seconds
}

#[test]
fn by_disk_time_no_code_beats_auto_on_hard_disks() {
    for code in all_codes(8)
        .iter()
        .filter(|code| code.spec().kind() != Beehive)
    {
        for mib in [2, 8, 16, 64] {
            let mut request = CodeRequest::new(code.k(), code.r());
            (request.block_size, request.by_disk_time) = (mib << 20, true);
            let auto = build(&request);
            assert!(
                disk_time(&auto, mib << 20) <= disk_time(code, mib << 20) + 1e-6,
                "{code:?} beats {auto:?} in blocks of {mib} MiB"
            );
        }
    }
}

#[test]
fn options_of_one_family_select_it() {
    let with = |change: fn(&mut CodeRequest)| {
        let mut request = CodeRequest::new(4, 6);
        change(&mut request);
        chosen(&request)
    };
    assert_eq!(
        with(|request| request.helpers = Some(6)),
        "pm-rbt 4+6 (d=6)"
    );
    assert_eq!(
        with(|request| request.assignment = Assignment::Cyc),
        "pm-rbt 4+6 (d=7)"
    );
    assert_eq!(
        with(|request| request.newcomers = Some(3)),
        "beehive 4+6 (d=7, t=3)"
    );
    let clash = with(|request| (request.kind, request.assignment) = (Some(Clay), Assignment::Sys));
    assert_eq!(clash, "clay has no helper assignment; only pm-rbt does");
}

#[test]
fn refusals_give_the_reason_and_the_nearest_codes() {
    let cases = [
        (
            PmRbt,
            [4, 2, 0, 0],
            "at least 3 parity blocks",
            "pm-rbt 3+2 (d=4), or pm-rbt 3+3 (d=5), or clay 4+2",
        ),
        (
            PmRbt,
            [3, 3, 9, 0],
            "from 4 to 5 helpers",
            "pm-rbt 3+3 (d=5)",
        ),
        (
            PmMsr,
            [15, 15, 0, 0],
            "too few elements",
            "pm-msr 15+15 (d=28)",
        ),
        (
            Butterfly,
            [4, 3, 0, 0],
            "exactly two",
            "butterfly 4+2, or butterfly 5+2, or clay 4+3",
        ),
        (
            Clay,
            [20, 4, 0, 0],
            "4096 sub-blocks",
            "clay 16+4, or clay 16+8, or rs 20+4",
        ),
        (
            Beehive,
            [4, 6, 7, 9],
            "from 2 to r",
            "beehive 4+6 (d=6, t=4)",
        ),
        (Rs, [4, 2, 5, 0], "cannot be chosen", "rs 4+2"),
        (Rs, [0, 2, 0, 0], "at least one data", "rs 1+2, or rs 1+1"),
        (Rs, [70, 2, 0, 0], "at most 64", "rs 62+2"),
    ];
    for (kind, parameters, reason, nearest) in cases {
        let message = chosen(&request(kind, parameters));
        assert!(
            message.contains(reason) && message.ends_with(&format!("work: {nearest}")),
            "{message}"
        );
    }
    let mut cramped = request(Clay, [8, 4, 0, 0]);
    cramped.block_size = 64 << 10;
    assert!(chosen(&cramped).contains("block size of 256 KiB"));
}

#[test]
fn extreme_requests_get_a_code_or_advice() {
    let mut rng = fastrand::Rng::with_seed(10);
    for _ in 0..300 {
        let numbers = [(); 4].map(|()| [0, 0, 1, 2, 3, 31, 63, 256, usize::MAX][rng.usize(..9)]);
        let mut request = request(KINDS[rng.usize(..7)], numbers);
        request.block_size = [0, 8 << 20, u64::MAX][rng.usize(..3)];
        match CodeSpec::choose(&request) {
            Ok(spec) => assert!(Code::new(&spec).is_ok()),
            Err(error) => assert!(
                error
                    .to_string()
                    .split_once("work: ")
                    .unwrap()
                    .1
                    .contains('+'),
                "{error}"
            ),
        }
    }
}

#[test]
fn names_round_trip() {
    for kind in KINDS {
        assert_eq!(kind.to_string().parse(), Ok(kind));
        assert_eq!(serde_json::to_value(kind).unwrap(), kind.to_string());
    }
    assert!(
        "raid5"
            .parse::<CodeKind>()
            .unwrap_err()
            .to_string()
            .contains("rs, pm-rbt")
    );
}

#[test]
fn every_automatic_layout_up_to_24_disks_survives_one_loss_and_the_most() {
    for (k, r) in (3..=24).flat_map(|n| (1..n).map(move |k| (k, n - k))) {
        let code = build(&CodeRequest::new(k, r));
        let stripe = stripe(&code, 8);
        for losses in [1, r] {
            let lost: Vec<usize> = (0..losses).collect();
            let plan = code.plan(&sub_blocks(&code, &lost), &without(&code, &lost));
            assert!(
                run(&plan.unwrap(), &stripe) == stripe[..losses * code.alpha()],
                "{code:?}"
            );
        }
    }
}
