//! Rules that are valid and cannot match, and so protect nothing.

use std::collections::HashSet;

use regex_automata::hybrid::dfa::DFA;
use regex_automata::nfa::thompson;
use regex_automata::util::{start, syntax};

use crate::logging::log_at;
use crate::settings::Settings;
use crate::settings::sites::{Clients, VirtualHost};

/// How nginx and Apache mark the kind of a location. Copied with the pattern, it becomes part of it.
const MODIFIERS: [&str; 4] = ["~ ", "~* ", "^~ ", "= "];
/// A pattern whose search takes more states than this is assumed to match.
const STATE_LIMIT: usize = 2000;

pub(crate) fn log(settings: &Settings) {
    for table in settings.site.iter().flat_map(VirtualHost::tables) {
        for (key, list) in [("allow", &table.allow), ("deny", &table.deny)] {
            for clients in list.iter().flatten() {
                if let Clients::Name(name) = clients
                    && !name.contains('.')
                    && name != "localhost"
                {
                    let advice = "for every client write \"all\", and for none []";
                    log_at!(
                        Warn,
                        "{key} = {name:?} matches only a client whose host name is {name}; {advice}"
                    );
                }
            }
        }
        let Some(pattern) = table.regex.as_ref().map(|regex| regex.0.as_str()) else { continue };
        if MODIFIERS.iter().any(|modifier| pattern.starts_with(modifier)) {
            log_at!(Warn, "regex = '{pattern}' never matches as meant; remove what precedes the pattern");
        } else if matches_some_path(pattern) == Some(false) {
            let reason = "a path starts with a slash, and has no host, query or doubled slash";
            log_at!(Warn, "regex = '{pattern}' never matches: {reason}");
        }
    }
}

/// Searches the pattern's automaton along every path that a location can see. `None` if it cannot tell.
fn matches_some_path(pattern: &str) -> Option<bool> {
    let syntax = syntax::Config::new().unicode(false).utf8(false).dot_matches_new_line(true);
    let mut builder = DFA::builder();
    builder.configure(DFA::config().minimum_cache_clear_count(Some(0))).syntax(syntax);
    let dfa = builder.thompson(thompson::Config::new().utf8(false)).build(pattern).ok()?;
    let mut cache = dfa.create_cache();
    let start = dfa.start_state(&mut cache, &start::Config::new()).ok()?;
    // Each entry is a state, and whether a slash has led to it.
    let mut pending = vec![(dfa.next_state(&mut cache, start, b'/').ok()?, true)];
    let mut seen = HashSet::new();
    while let Some((state, is_after_slash)) = pending.pop() {
        if state.is_match() || dfa.next_eoi_state(&mut cache, state).ok()?.is_match() {
            return Some(true);
        }
        let mut previous = None;
        for byte in (1..=u8::MAX).filter(|&byte| byte != b'?' && !(byte == b'/' && is_after_slash)) {
            let next = (dfa.next_state(&mut cache, state, byte).ok()?, byte == b'/');
            if previous.replace(next) != Some(next) && !next.0.is_dead() && seen.insert(next) {
                pending.push(next);
            }
        }
        if seen.len() > STATE_LIMIT {
            return None;
        }
    }
    Some(false)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_that_no_path_can_match_is_found() {
        for pattern in
            ["", "^/", r"\.php$", "^/(a|b)/[0-9]{4}$", "(?i)^/ADMIN", "^admin|^/b", r"\bx\b", "(^|/)a"]
        {
            assert_eq!(matches_some_path(pattern), Some(true), "{pattern}");
        }
        for pattern in ["^admin/", "#^/a#", " ^/a", "^https://a/b", r"^/a\.php\?b=", "^/a//b", "^/a$/b", "^$"]
        {
            assert_eq!(matches_some_path(pattern), Some(false), "{pattern}");
        }
    }
}
