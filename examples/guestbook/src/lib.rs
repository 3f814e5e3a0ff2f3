//! A guestbook on axum. Only `main.rs` knows that it runs in a pool.
//!
//! Any worker may get the next request, so all persistent state is in the database, sessions included.

mod book;
mod pages;

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use axum::extract::multipart::MultipartError;
use axum::extract::{DefaultBodyLimit, Form, Multipart, Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use axum::{Router, middleware};
use axum_extra::extract::cookie::{Cookie, CookieJar, SameSite};
use futures_util::{StreamExt, stream};
use maud::Markup;
use serde::Deserialize;

pub use self::book::Book;
use self::book::File;

const SESSION: &str = "session";
const NAME_LIMIT: usize = 40;
const MESSAGE_LIMIT: usize = 2000;
const UPLOAD_LIMIT: usize = 8 << 20;

/// The whole application.
pub fn router(book: Book) -> Router {
    Router::new()
        .route("/", get(home))
        .route("/session", post(sign_in))
        .route("/session/end", post(sign_out))
        .route("/entries", post(write).layer(DefaultBodyLimit::max(UPLOAD_LIMIT)))
        .route("/entries/{id}", get(entry))
        .route("/entries/{id}/file", get(download))
        .route("/countdown/{from}", get(countdown))
        .fallback(async || Problem::NotFound)
        .layer(middleware::map_response(error_page))
        .with_state(book)
}

async fn home(State(book): State<Book>, cookies: CookieJar) -> Result<Markup, Problem> {
    Ok(pages::home(visitor(&book, &cookies).await?.as_deref(), &book.run(Book::latest).await?))
}

fn session(cookies: &CookieJar) -> Option<String> {
    cookies.get(SESSION).map(|cookie| cookie.value().into())
}

async fn visitor(book: &Book, cookies: &CookieJar) -> rusqlite::Result<Option<String>> {
    let Some(token) = session(cookies) else { return Ok(None) };
    book.run(move |book| book.visitor(&token)).await
}

#[derive(Deserialize)]
struct SignIn {
    name: String,
}

/// A form, a cookie and a redirect.
async fn sign_in(
    State(book): State<Book>,
    cookies: CookieJar,
    Form(form): Form<SignIn>,
) -> Result<(CookieJar, Redirect), Problem> {
    let name = within(NAME_LIMIT, "A name", &form.name)?;
    let token = book.run(move |book| book.begin_session(&name)).await?;
    let cookie = Cookie::build((SESSION, token)).path("/").http_only(true).same_site(SameSite::Lax);
    Ok((cookies.add(cookie), Redirect::to("/")))
}

async fn sign_out(State(book): State<Book>, cookies: CookieJar) -> Result<(CookieJar, Redirect), Problem> {
    if let Some(token) = session(&cookies) {
        book.run(move |book| book.end_session(&token)).await?;
    }
    Ok((cookies.remove(Cookie::build(SESSION).path("/")), Redirect::to("/")))
}

/// A multipart upload.
async fn write(
    State(book): State<Book>,
    cookies: CookieJar,
    mut form: Multipart,
) -> Result<Redirect, Problem> {
    let author = visitor(&book, &cookies).await?.ok_or(Problem::SignedOut)?;
    let (mut message, mut file) = (String::new(), None);
    while let Some(field) = form.next_field().await? {
        match (field.name(), field.file_name()) {
            (Some("message"), _) => message = field.text().await?.replace("\r\n", "\n"),
            // With no file chosen, a browser sends one without a name.
            (Some("file"), Some(name)) if !name.is_empty() => {
                file = Some(File { name: name.into(), content: field.bytes().await?.into() });
            }
            _ => {}
        }
    }
    let message = within(MESSAGE_LIMIT, "A message", &message)?;
    let id = book.run(move |book| book.add(&author, &message, file.as_ref())).await?;
    Ok(Redirect::to(&format!("/entries/{id}")))
}

/// A route with a capture.
async fn entry(State(book): State<Book>, Path(id): Path<i64>) -> Result<Markup, Problem> {
    Ok(pages::entry(&book.run(move |book| book.entry(id)).await?.ok_or(Problem::NotFound)?))
}

/// An uploaded file is only ever sent as a download. Shown as a page, it could run scripts as this site.
async fn download(State(book): State<Book>, Path(id): Path<i64>) -> Result<impl IntoResponse, Problem> {
    let headers = [(header::CONTENT_DISPOSITION, "attachment"), (header::X_CONTENT_TYPE_OPTIONS, "nosniff")];
    Ok((headers, book.run(move |book| book.file_content(id)).await?.ok_or(Problem::NotFound)?))
}

/// A streamed response: each number is sent when its time comes.
async fn countdown(Path(from): Path<u8>) -> impl IntoResponse {
    let numbers = stream::iter((0..=from).rev()).then(async |number| {
        tokio::time::sleep(Duration::from_millis(400)).await;
        pages::count(number)
    });
    let page = stream::iter([pages::countdown()]).chain(numbers);
    // The second header tells nginx not to buffer the response.
    let headers = [("content-type", "text/html; charset=utf-8"), ("x-accel-buffering", "no")];
    (headers, Body::from_stream(page.map(|piece| Ok::<_, Infallible>(piece.into_string()))))
}

/// `text` without the space around it, if that has from 1 to `limit` characters.
fn within(limit: usize, what: &str, text: &str) -> Result<String, Problem> {
    match text.trim() {
        text if (1..=limit).contains(&text.chars().count()) => Ok(text.into()),
        _ => Err(Problem::Invalid(format!("{what} takes from 1 to {limit} characters."))),
    }
}

enum Problem {
    NotFound,
    SignedOut,
    Invalid(String),
    Upload(MultipartError),
    Database(rusqlite::Error),
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        match self {
            Self::NotFound => (StatusCode::NOT_FOUND, "There is no such page in this book.").into_response(),
            Self::SignedOut => (StatusCode::FORBIDDEN, "Give your name before you write.").into_response(),
            Self::Invalid(reason) => (StatusCode::UNPROCESSABLE_ENTITY, reason).into_response(),
            Self::Upload(error) if error.status() == StatusCode::PAYLOAD_TOO_LARGE => {
                (error.status(), format!("An entry takes up to {} MiB.", UPLOAD_LIMIT >> 20)).into_response()
            }
            Self::Upload(error) => error.into_response(),
            Self::Database(error) => {
                log::error!("the database failed: {error}");
                (StatusCode::INTERNAL_SERVER_ERROR, "The book cannot be opened just now.").into_response()
            }
        }
    }
}

impl From<MultipartError> for Problem {
    fn from(error: MultipartError) -> Self {
        Self::Upload(error)
    }
}

impl From<rusqlite::Error> for Problem {
    fn from(error: rusqlite::Error) -> Self {
        Self::Database(error)
    }
}

/// Makes a page of every error's text, be it a [`Problem`] or one of axum's own.
async fn error_page(response: Response) -> Response {
    if response.status().as_u16() < 400 {
        return response;
    }
    let (mut head, body) = response.into_parts();
    let text = axum::body::to_bytes(body, 4096).await.unwrap_or_default();
    let page = pages::error(head.status, &String::from_utf8_lossy(&text));
    head.headers.remove(header::CONTENT_TYPE);
    head.headers.remove(header::CONTENT_LENGTH);
    (head, page).into_response()
}

// These pages of the manual use axum and other crates, which this one has.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/http-handlers.md")]
struct Manual;

#[cfg(doctest)]
#[doc = include_str!("../../../docs/library-recipes.md")]
struct Recipes;
