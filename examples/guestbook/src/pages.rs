//! The HTML. maud escapes every value that is put into it.

use axum::http::StatusCode;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::book::Entry;
use crate::{MESSAGE_LIMIT, NAME_LIMIT};

pub(crate) fn home(visitor: Option<&str>, entries: &[Entry]) -> Markup {
    let content = html! {
        @if let Some(name) = visitor {
            form.card method="post" action="/entries" enctype="multipart/form-data" {
                label for="message" { "What would you like to say, " (name) "?" }
                textarea #message name="message" rows="3" maxlength=(MESSAGE_LIMIT) required {}
                .row {
                    input #file type="file" name="file" aria-label="A file to attach";
                    button #write { "Write in the book" }
                }
            }
            form.aside method="post" action="/session/end" { button.link { "Not " (name) "? Sign out" } }
        } @else {
            form.card method="post" action="/session" {
                label for="name" { "Welcome. What is your name?" }
                .row {
                    input #name type="text" name="name" maxlength=(NAME_LIMIT) required;
                    button #sign-in { "Sign in" }
                }
            }
        }
        @for entry in entries { (card(entry)) }
        @if entries.is_empty() { p.aside { "No one has written yet." } }
    };
    page("Guestbook", content)
}

pub(crate) fn entry(entry: &Entry) -> Markup {
    page(&format!("{} wrote", entry.author), html! { (card(entry)) p { a href="/" { "All entries" } } })
}

pub(crate) fn error(status: StatusCode, explanation: &str) -> Markup {
    let title = status.to_string();
    page(
        &title,
        html! { .card.error { h2 { (title) } p { (explanation) } a href="/" { "Back to the book" } } },
    )
}

/// The start of a page that goes on with [`count`]. HTML lets `body` and `html` end by themselves.
pub(crate) fn countdown() -> Markup {
    html! { (top("Countdown")) p { "Each number arrives when the worker sends it." } }
}

pub(crate) fn count(number: u8) -> Markup {
    html! { span.count { @if number == 0 { "Lift-off!" } @else { (number) } } " " }
}

fn card(entry: &Entry) -> Markup {
    html! {
        article.card {
            .row { strong { (entry.author) } a.aside href={ "/entries/" (entry.id) } { (entry.written) } }
            p.message { (entry.message) }
            @if let Some(name) = &entry.file_name {
                a.file href={ "/entries/" (entry.id) "/file" } download=(name) { (name) }
            }
        }
    }
}

fn page(title: &str, content: Markup) -> Markup {
    html! { (top(title)) main { (content) } footer.aside { "Served by process " (std::process::id()) } }
}

fn top(title: &str) -> Markup {
    html! {
        (DOCTYPE)
        (PreEscaped("<html lang=en>"))
        meta charset="utf-8";
        meta name="viewport" content="width=device-width, initial-scale=1";
        title { (title) }
        link rel="icon" href="data:,";
        style { (PreEscaped(include_str!("style.css"))) }
        header.row { h1 { a href="/" { "Guestbook" } } a href="/countdown/10" { "Watch a countdown" } }
    }
}
