//! Tells English from the other things that string literals hold.

const SQL_KEYWORDS: [&str; 21] = [
    "ALTER", "BEGIN", "CASE", "COMMIT", "CREATE", "DELETE", "DROP", "FROM", "INSERT", "JOIN",
    "LIMIT", "NULL", "ORDER", "PRAGMA", "REPLACE", "SELECT", "UPDATE", "VACUUM", "VALUES", "WHERE",
    "||",
];

/// One of these beside a placeholder makes a phrase, as in "{vm} is {state}".
const FUNCTION_WORDS: [&str; 22] = [
    "a", "and", "are", "as", "at", "because", "but", "by", "for", "from", "has", "in", "is", "no",
    "not", "of", "on", "or", "the", "to", "was", "with",
];

/// Whether the text has two English words in a row, and is in no language for machines.
pub(super) fn is_prose(text: &str) -> bool {
    let tokens: Vec<_> = text.split_whitespace().collect();
    let has_two_words = tokens.windows(2).any(|pair| {
        let first = pair[0].trim_start_matches(['(', '"', '`']);
        let second = pair[1].trim_end_matches([',', '.', ':', ';', '?', '!', ')', '"', '`']);
        let joins_placeholder = |word, other: &str| {
            FUNCTION_WORDS.contains(&word) && other.starts_with('{') && other.ends_with('}')
        };
        let are_words = is_word(first) && is_word(second);
        (are_words && (is_plain_word(first) || is_plain_word(second)))
            || joins_placeholder(first, second)
            || joins_placeholder(second, first)
    });
    has_two_words && !is_sql(&tokens) && !is_xml(text) && !is_http(text) && !is_script(text)
}

fn is_word(token: &str) -> bool {
    token.starts_with(char::is_alphabetic)
        && token.chars().all(|c| c.is_alphabetic() || c == '\'' || c == '-')
}

/// Acronyms and words with a hyphen are as common in headers and commands as in sentences.
fn is_plain_word(token: &str) -> bool {
    token.chars().skip(1).all(|c| c.is_lowercase() || c == '\'')
        && (token.len() > 1 || token == "a")
}

fn is_sql(tokens: &[&str]) -> bool {
    tokens.iter().any(|token| SQL_KEYWORDS.contains(token))
}

fn is_xml(text: &str) -> bool {
    text.trim_start().starts_with('<') && text.contains('>')
}

fn is_http(text: &str) -> bool {
    text.contains("\r\n") || text.starts_with("default-src ")
}

fn is_script(text: &str) -> bool {
    text.starts_with("#!")
}
