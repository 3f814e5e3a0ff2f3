//! `fcgi-pm run` and `fcgi-pm cgi`.
