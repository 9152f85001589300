//! When the schedule wants a snapshot, and which it keeps. Periods are those of UTC.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use jiff::Timestamp;
use jiff::tz::Offset;

const MOST_KEPT: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Period {
    Minute,
    Hour,
    Day,
    Week,
    Month,
}

const NAMES: [(Period, &str); 5] = [
    (Period::Minute, "minutely"),
    (Period::Hour, "hourly"),
    (Period::Day, "daily"),
    (Period::Week, "weekly"),
    (Period::Month, "monthly"),
];

impl Period {
    /// The number of the one in which a moment lies, given in seconds since 1970.
    fn of(self, seconds: i64) -> i64 {
        let day = seconds.div_euclid(86_400);
        match self {
            Period::Minute => seconds.div_euclid(60),
            Period::Hour => seconds.div_euclid(3600),
            Period::Day => day,
            // The first day was a Thursday, and a week begins on Monday.
            Period::Week => (day + 3).div_euclid(7),
            Period::Month => {
                let date =
                    Offset::UTC.to_datetime(Timestamp::from_second(seconds).unwrap_or_default());
                i64::from(date.year()) * 12 + i64::from(date.month())
            }
        }
    }
}

/// How many periods of each kind keep a snapshot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Retention(BTreeMap<Period, usize>);

impl Retention {
    pub fn parse(typed: &str) -> Option<Retention> {
        let mut counts = BTreeMap::new();
        for part in typed.split(',') {
            let (name, count) = part.split_once(':')?;
            let (period, _) = NAMES.into_iter().find(|(_, it)| *it == name)?;
            let count = count
                .parse()
                .ok()
                .filter(|it| (1..=MOST_KEPT).contains(it))?;
            counts.insert(period, count).is_none().then_some(())?;
        }
        Some(Retention(counts))
    }

    /// Whether a snapshot from `then` serves for every period in which `now` lies.
    pub fn is_current(&self, then: i64, now: i64) -> bool {
        self.0
            .keys()
            .all(|period| period.of(then) == period.of(now))
    }

    /// Which of the snapshots from these `times` to keep: the first of each of the latest periods that
    /// have any, and the last of all. So a pool that nothing changes loses none.
    pub fn kept(&self, times: &[i64]) -> BTreeSet<usize> {
        let mut kept = BTreeSet::from_iter(times.len().checked_sub(1));
        for (period, &count) in &self.0 {
            let is_first =
                |&at: &usize| at == 0 || period.of(times[at]) != period.of(times[at - 1]);
            kept.extend((0..times.len()).rev().filter(is_first).take(count));
        }
        kept
    }
}

impl fmt::Display for Retention {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let part = |(period, name)| Some(format!("{name}:{}", self.0.get(&period)?));
        f.write_str(&Vec::from_iter(NAMES.into_iter().filter_map(part)).join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(time: &str) -> i64 {
        format!("2026-{time}:00Z")
            .parse::<Timestamp>()
            .unwrap()
            .as_second()
    }

    #[test]
    fn periods_follow_the_calendar() {
        for (typed, then, now, is_current) in [
            ("hourly:1", "03-01T10:00", "03-01T10:59", true),
            ("hourly:1", "03-01T10:59", "03-01T11:00", false),
            ("hourly:1", "03-01T11:00", "03-01T10:59", false),
            ("daily:1,monthly:1", "03-01T00:00", "03-01T23:59", true),
            ("weekly:1", "03-02T00:00", "03-08T23:59", true),
            ("weekly:1", "03-01T23:59", "03-02T00:00", false),
            ("weekly:1,monthly:1", "03-31T00:00", "04-01T00:00", false),
        ] {
            let retention = Retention::parse(typed).unwrap();
            assert_eq!(
                retention.is_current(at(then), at(now)),
                is_current,
                "{typed} {then} {now}"
            );
        }
    }

    #[test]
    fn each_kind_keeps_the_first_of_its_latest_periods() {
        let times = [
            "01-05T09:00",
            "03-01T09:00",
            "03-01T10:00",
            "03-09T08:00",
            "03-09T09:00",
            "03-09T10:00",
            "03-09T10:30",
        ]
        .map(at);
        for (typed, kept) in [
            ("hourly:2", &[4, 5, 6][..]),
            ("hourly:1,daily:2", &[1, 3, 5, 6]),
            ("monthly:9", &[0, 1, 6]),
        ] {
            assert_eq!(
                Vec::from_iter(Retention::parse(typed).unwrap().kept(&times)),
                kept,
                "{typed}"
            );
        }
    }
}
