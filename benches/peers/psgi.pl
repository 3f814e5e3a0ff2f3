#!/usr/bin/perl
# The benchmark's application as PSGI, for uWSGI.
use v5.36;
use Time::HiRes qw(sleep);

my $has_whole_body = sub ($params) {
    my $missing = $params->{CONTENT_LENGTH};
    while ( my $count = $params->{'psgi.input'}->read( my $input, 65_536 ) ) { $missing -= $count }
    return $missing == 0;
};

sub ($params) {
    my $query = $params->{QUERY_STRING};
    sleep 0.02 if $query eq 'slow';
    my @body = $query ne 'up' || $has_whole_body->($params) ? "hello\n" : ();
    return [ 200, [ 'Content-Type' => 'text/plain' ], \@body ];
};
