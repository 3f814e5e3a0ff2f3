//! The rule by which a canary is compared with the old generation, and its share of the requests.

use std::fmt;

/// How unlikely the counts must be for a sound release, to end a trial early. It is tested after every
/// failure, so this is far stricter than the one test at the end.
const EARLY_THRESHOLD: f64 = 1e-5;
const FINAL_THRESHOLD: f64 = 5e-3;
/// With enough requests any difference is significant, so the odds of a failure must also be this much higher.
const ODDS_RATIO: f64 = 2.0;
/// Fewer failures than this never end a trial early.
const MIN_FAILURES: u64 = 3;
/// The canary gets at least one request in so many, however large the pool.
const SHARE_LIMIT: usize = 10;

/// What one generation's workers have done since the trial began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Counts {
    pub(crate) responses: u64,
    /// The 5xx responses, with the requests that a crash or a timeout cut short.
    pub(crate) errors: u64,
    pub(crate) crashes: u64,
    pub(crate) timeouts: u64,
    /// The requests that have been in flight for more than half of the trial's duration.
    pub(crate) stuck: u64,
}

impl Counts {
    pub(crate) fn combine(self, other: Self, operation: fn(u64, u64) -> u64) -> Self {
        Self {
            responses: operation(self.responses, other.responses),
            errors: operation(self.errors, other.errors),
            crashes: operation(self.crashes, other.crashes),
            timeouts: operation(self.timeouts, other.timeouts),
            stuck: operation(self.stuck, other.stuck),
        }
    }

    /// The crashes that no request can account for.
    fn idle_crashes(self) -> u64 {
        self.crashes.saturating_sub(self.responses)
    }

    /// How many requests have failed, and how many have not.
    fn outcomes(self, counts_stuck: bool) -> (f64, f64) {
        let stuck = if counts_stuck { self.stuck } else { 0 };
        (self.failures() as f64 + stuck as f64, (self.responses - self.failures()) as f64)
    }

    /// A crash or a timeout is usually a 5xx response too, and then counts once.
    fn failures(self) -> u64 {
        self.errors.max(self.crashes.saturating_add(self.timeouts)).min(self.responses)
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { responses, errors, crashes, timeouts, stuck } = *self;
        write!(f, "5xx {errors} of {responses}, crashes {crashes}, timeouts {timeouts}")?;
        if stuck > 0 { write!(f, ", stuck {stuck}") } else { Ok(()) }
    }
}

/// The counts of both sides of a trial.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Comparison {
    pub(crate) old: Counts,
    pub(crate) new: Counts,
}

impl Comparison {
    /// Whether the new generation clearly fails more often. `is_final` is for the end of the trial.
    pub(super) fn is_new_worse(self, is_final: bool) -> bool {
        let Self { old, new } = self;
        if new.idle_crashes() >= MIN_FAILURES && new.idle_crashes() / 2 > old.idle_crashes() {
            return true;
        }
        let (new_failed, new_passed) = new.outcomes(is_final);
        let (old_failed, old_passed) = old.outcomes(is_final);
        let threshold = if is_final { FINAL_THRESHOLD } else { EARLY_THRESHOLD };
        (is_final || new.failures() >= MIN_FAILURES)
            && new_failed * old_passed > ODDS_RATIO * old_failed * new_passed
            && fisher_p_value(new_failed, new_passed, old_failed, old_passed) < threshold
    }

    /// The chance with which the canary should be offered the next request. It rises when the canary is
    /// behind its share. A fixed order would let a pattern in the traffic give one side all the failures.
    pub(crate) fn canary_chance(self, old_workers: usize) -> f64 {
        let share = 1.0 / (old_workers + 1).min(SHARE_LIMIT) as f64;
        let (old, new) = (self.old.responses as f64, self.new.responses as f64);
        let shortfall = share * (old + new) - new;
        (share * (1.0 + shortfall / 2.0)).clamp(0.0, 1.0)
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "new: {}; old: {}", self.new, self.old)
    }
}

/// Fisher's exact test, one-sided: the chance that so many of the failures, or more, would be on the first
/// side if the sides did not differ.
fn fisher_p_value(failed: f64, passed: f64, other_failed: f64, other_passed: f64) -> f64 {
    let ln_choose =
        |one: f64, other: f64| ln_factorial(one + other) - ln_factorial(one) - ln_factorial(other);
    let ln_all = ln_choose(failed + other_failed, passed + other_passed);
    let mut term = (ln_choose(failed, passed) + ln_choose(other_failed, other_passed) - ln_all).exp();
    let mut sum = 0.0;
    // Given the odds ratio, each term is less than half of the one before.
    for step in (0..32).map(f64::from) {
        sum += term;
        term *=
            (passed - step) * (other_failed - step) / ((failed + step + 1.0) * (other_passed + step + 1.0));
    }
    sum
}

/// Stirling's series, which is within 0.003 of the truth for any whole number.
fn ln_factorial(n: f64) -> f64 {
    if n < 2.0 { 0.0 } else { n * n.ln() - n + (std::f64::consts::TAU * n).ln() / 2.0 + 1.0 / (12.0 * n) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn counts(errors: u64, responses: u64) -> Counts {
        Counts { errors, responses, ..Counts::default() }
    }

    #[test]
    fn the_p_value_is_that_of_the_exact_test() {
        for (table, exact) in
            [([4., 0., 0., 4.], 1.0 / 70.0), ([3., 1., 1., 3.], 17.0 / 70.0), ([1., 0., 0., 999.], 0.001)]
        {
            let found = fisher_p_value(table[0], table[1], table[2], table[3]);
            assert!((found / exact - 1.0).abs() < 0.01, "{found} for {table:?}");
        }
    }

    #[test]
    fn a_small_difference_passes_however_certain_it_is() {
        assert!(
            !Comparison { old: counts(10_000, 1_000_000), new: counts(15_000, 1_000_000) }.is_new_worse(true)
        );
        assert!(
            Comparison { old: counts(10_000, 1_000_000), new: counts(25_000, 1_000_000) }.is_new_worse(false)
        );
    }

    #[test]
    fn a_canary_that_never_responds_fails_at_the_end() {
        let comparison = Comparison { old: counts(0, 500), new: Counts { stuck: 1, ..Counts::default() } };
        assert_eq!([false, true].map(|is_final| comparison.is_new_worse(is_final)), [false, true]);
    }

    #[test]
    fn a_canary_that_keeps_crashing_fails_with_no_request_at_all() {
        let crashed =
            |crashes| Comparison { new: Counts { crashes, ..Counts::default() }, old: Counts::default() };
        assert_eq!([2, 3].map(|crashes| crashed(crashes).is_new_worse(false)), [false, true]);
    }
}
