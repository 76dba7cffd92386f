//! Drawing commands at random.

use fastrand::Rng;

/// The words of one command of a form. A word with `|` is one of its choices, a choice with `,` is
/// several words, `_` is none, and `K` is a key.
pub fn draw(form: &str, random: &mut Rng) -> Vec<String> {
    let mut words = Vec::new();
    for word in form.split(' ') {
        let choices: Vec<&str> = if word == "K" { "a|b|c" } else { word }.split('|').collect();
        let choice = choices[random.usize(..choices.len())];
        words.extend(choice.split(',').filter(|word| *word != "_").map(str::to_owned));
    }
    words
}
