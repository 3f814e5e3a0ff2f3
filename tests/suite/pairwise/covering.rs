//! Generates rows in which every supported pair of values occurs. They are the same on every run.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::fmt;

use super::dimensions::{DIMENSIONS, Value};

/// The index of a dimension, and of a value in it.
type Choice = (usize, usize);
/// Values of two dimensions, the earlier dimension first.
pub(super) type Pair = [Choice; 2];

/// One value of each dimension, in their order.
pub(super) struct Row(Vec<Choice>);

impl Row {
    pub(super) fn values(&self) -> impl Iterator<Item = &'static Value> {
        self.0.iter().copied().map(value)
    }

    /// Completes a pair with values that nothing in the row refuses, taking the one of highest `score`.
    pub(super) fn around<S: Ord>(seed: Pair, score: impl Fn(Choice, &[Choice]) -> S) -> Self {
        let mut chosen = seed.to_vec();
        for dimension in (0..DIMENSIONS.len()).filter(|&it| seed.iter().all(|choice| choice.0 != it)) {
            let best = choices()
                .filter(|choice| choice.0 == dimension)
                .filter(|&choice| chosen.iter().all(|&other| refusal(pair(choice, other)).is_none()))
                .min_by_key(|&choice| Reverse(score(choice, &chosen)));
            let Some(best) = best else {
                panic!("no value of dimension {dimension} goes with {}", Self(chosen))
            };
            chosen.push(best);
        }
        chosen.sort_unstable();
        Self(chosen)
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.values().map(|value| value.name).collect::<Vec<_>>().join(", "))
    }
}

/// Each row starts from a pair that is still missing, and takes the values that add the most others.
/// Of values that add equally many, it takes the one that has been used least.
pub(super) fn rows() -> Vec<Row> {
    let mut missing: BTreeSet<_> = pairs().filter(|&pair| refusal(pair).is_none()).collect();
    let mut rows = Vec::<Row>::new();
    // The pairs of the largest dimensions need the most rows, so they go first.
    let size = |pair: &Pair| DIMENSIONS[pair[0].0].len() * DIMENSIONS[pair[1].0].len();
    while let Some(seed) = missing.iter().copied().min_by_key(|pair| Reverse(size(pair))) {
        let row = Row::around(seed, |choice, chosen| {
            let added = chosen.iter().filter(|&&other| missing.contains(&pair(choice, other))).count();
            (added, Reverse(rows.iter().filter(|row| row.0.contains(&choice)).count()))
        });
        missing.retain(|pair| !pair.iter().all(|choice| row.0.contains(choice)));
        rows.push(row);
    }
    rows
}

/// Every pair, supported or not.
pub(super) fn pairs() -> impl Iterator<Item = Pair> {
    choices().flat_map(|first| choices().filter(move |second| first.0 < second.0).map(move |it| [first, it]))
}

/// The message with which the product refuses a pair, if it does.
pub(super) fn refusal(pair: Pair) -> Option<&'static str> {
    let [first, second] = pair.map(value);
    let by = |one: &Value, other: &Value| one.refuses.iter().find(|it| it.0 == other.name).map(|it| it.1);
    by(first, second).or(by(second, first))
}

fn choices() -> impl Iterator<Item = Choice> {
    (0..DIMENSIONS.len())
        .flat_map(|dimension| (0..DIMENSIONS[dimension].len()).map(move |it| (dimension, it)))
}

fn value((dimension, index): Choice) -> &'static Value {
    &DIMENSIONS[dimension][index]
}

fn pair(one: Choice, other: Choice) -> Pair {
    [one.min(other), one.max(other)]
}

/// It goes by names alone, so that it shares no mistake with the generator.
#[test]
fn the_rows_have_every_supported_pair_and_no_refused_one() {
    let rows: Vec<Vec<_>> = rows().iter().map(|row| row.values().map(|value| value.name).collect()).collect();
    for row in &rows {
        println!("{}", row.join(", "));
        assert_eq!(row.len(), DIMENSIONS.len());
    }
    let refuses = |one: &Value, other: &Value| one.refuses.iter().any(|(name, _)| *name == other.name);
    for (index, dimension) in DIMENSIONS.iter().enumerate() {
        for first in *dimension {
            for second in DIMENSIONS[index + 1..].iter().copied().flatten() {
                let occurs = rows.iter().any(|row| row[index] == first.name && row.contains(&second.name));
                let is_refused = refuses(first, second) || refuses(second, first);
                assert_eq!(occurs, !is_refused, "{} with {}", first.name, second.name);
            }
        }
    }
}

#[test]
fn names_are_unique_and_each_refusal_names_a_value_of_another_dimension() {
    for choice in choices() {
        let named = |name| choices().filter(|&it| value(it).name == name).collect::<Vec<_>>();
        let Value { name, refuses, .. } = value(choice);
        assert_eq!(named(*name), [choice], "{name}");
        for (other, _) in *refuses {
            assert!(named(other).iter().any(|it| it.0 != choice.0), "{name} refuses {other}");
        }
    }
}
