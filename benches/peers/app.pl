#!/usr/bin/perl
# The benchmark's application under FCGI::ProcManager. It accepts on descriptor 0.
use v5.36;
use FCGI;
use FCGI::ProcManager;
use Time::HiRes qw(sleep);

my ($processes) = @ARGV;
my $block   = 'x' x 65_536;
my $request = FCGI::Request( \*STDIN, \*STDOUT, \*STDERR, \my %params, 0, FCGI::FAIL_ACCEPT_ON_INTR );
my $manager = FCGI::ProcManager->new( { n_processes => $processes, die_timeout => 10 } );

sub has_whole_body () {
    my $missing = $params{CONTENT_LENGTH};
    while ( my $count = read STDIN, my $input, length $block ) { $missing -= $count }
    return $missing == 0;
}

$manager->pm_manage();
while ( $request->Accept() >= 0 ) {
    $manager->pm_pre_dispatch();
    my $query = $params{QUERY_STRING};
    print "Content-Type: text/plain\r\n\r\n";
    if ( $query eq 'down' ) {
        print $block for 1 .. 16;
    }
    else {
        sleep 0.02      if $query eq 'slow';
        print "hello\n" if $query ne 'up' || has_whole_body();
    }
    $manager->pm_post_dispatch();
}
