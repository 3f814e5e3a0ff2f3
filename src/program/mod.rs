//! Handlers that run other programs: a FastCGI relay, and CGI.
