#!/usr/bin/perl
# A prefork server. It notes each query in the file `journal`, acts on it, and responds with `PID BODY`.
use strict;
use warnings;
use FCGI;
use FCGI::ProcManager;
use Time::HiRes qw(sleep);

exit 3 if -e 'broken';
my @held = ('x' x ($ENV{PRELOAD_BYTES} // 0));
my $request = FCGI::Request(\*STDIN, \*STDOUT, \*STDERR, \my %params, 0, FCGI::FAIL_ACCEPT_ON_INTR);
my $manager = FCGI::ProcManager->new({ n_processes => $ARGV[0] // $ENV{FCGI_PM_CONCURRENCY} });
$manager->pm_manage;
while ($request->Accept >= 0) {
    $manager->pm_pre_dispatch;
    my $query = $params{QUERY_STRING};
    read STDIN, my $body, $params{CONTENT_LENGTH} || 0;
    open my $journal, '>>', 'journal' or die $!;
    print $journal "$query\n";
    close $journal;
    sleep 0.01 while $query =~ /^hold=(.*)/ && !-e $1;
    kill 'KILL', $$ if $query eq 'crash';
    push @held, 'x' x $1 if $query =~ /^grow=(\d+)/;
    print "Content-Type: text/plain\r\n\r\n$$ $body";
    $request->Finish;
    $manager->pm_post_dispatch;
}
