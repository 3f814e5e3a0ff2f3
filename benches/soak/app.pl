#!/usr/bin/perl
# The `numbered` action of fixture-web-servers, as a prefork server.
use strict;
use warnings;
use FCGI;
use FCGI::ProcManager;
use Time::HiRes qw(sleep);

my $request = FCGI::Request(\*STDIN, \*STDOUT, \*STDERR, \my %params, 0, FCGI::FAIL_ACCEPT_ON_INTR);
my $manager = FCGI::ProcManager->new({ n_processes => $ENV{FCGI_PM_CONCURRENCY} });
$manager->pm_manage;
while ($request->Accept >= 0) {
    $manager->pm_pre_dispatch;
    my $length = read STDIN, my $body, $params{CONTENT_LENGTH};
    my ($number) = split /\n/, $body;
    if ($length != $params{CONTENT_LENGTH}) {
        print "Status: 400\r\n\r\n";
    }
    elsif (open my $journal, '>>', 'journal') {
        syswrite $journal, "$number $$\n";
        close $journal;
        # This is long enough for reloads and kills to find requests in flight.
        sleep 0.003;
        print "Content-Type: text/plain\r\n\r\n$number";
    }
    else {
        print "Status: 500\r\n\r\n";
    }
    $request->Finish;
    $manager->pm_post_dispatch;
}
