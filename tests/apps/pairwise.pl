#!/usr/bin/perl
# The pairwise fixture as a prefork server.
use strict;
use warnings;
use FCGI;
use FCGI::ProcManager;
use Time::HiRes qw(sleep);

my $directory = $ENV{TEST_DIR};
my $request = FCGI::Request(\*STDIN, \*STDOUT, \*STDERR, \my %params, 0, FCGI::FAIL_ACCEPT_ON_INTR);
my $manager = FCGI::ProcManager->new({ n_processes => $ENV{FCGI_PM_CONCURRENCY} });
$manager->pm_manage;
while ($request->Accept >= 0) {
    $manager->pm_pre_dispatch;
    my ($id, $action) = split /-/, $params{QUERY_STRING};
    read STDIN, my $body, $params{CONTENT_LENGTH};
    open my $started, '>>', "$directory/started" or die $!;
    print $started "$id\n";
    close $started;
    sleep 0.01 while $action eq 'hang' || $action eq 'hold' && !-e "$directory/release";
    sleep 0.1 if $action eq 'slow';
    kill 'KILL', $$ if $action eq 'crash';
    print 'Status: ', ($action =~ /^\d+$/ ? $action : 200), "\r\nContent-Type: text/plain\r\n\r\n$id $> $body";
    $request->Finish;
    $manager->pm_post_dispatch;
}
