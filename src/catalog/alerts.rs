//! The events that an alert program can ask for.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// Every program gets these.
    Health,
    Errors,
    Slow,
    Scrub,
    Rebuild,
    Full,
}

impl Event {
    pub const ALL: [Event; 6] = [
        Event::Health,
        Event::Errors,
        Event::Slow,
        Event::Scrub,
        Event::Rebuild,
        Event::Full,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Event::Health => "health",
            Event::Errors => "errors",
            Event::Slow => "slow",
            Event::Scrub => "scrub",
            Event::Rebuild => "rebuild",
            Event::Full => "full",
        }
    }

    /// Names between commas, or `all`.
    pub(super) fn parse_list(typed: &str) -> Option<Vec<Event>> {
        let names = Vec::from_iter(typed.split(','));
        let is_known =
            |name: &&str| *name == "all" || Event::ALL.iter().any(|it| it.name() == *name);
        let is_wanted = |it: &Event| {
            *it == Event::Health || names.contains(&"all") || names.contains(&it.name())
        };
        (names.iter().all(is_known)).then(|| Event::ALL.into_iter().filter(is_wanted).collect())
    }
}
