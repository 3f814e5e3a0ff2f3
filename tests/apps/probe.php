<?php
// As probe.pl, in PHP.
$query = $_SERVER['QUERY_STRING'];
file_put_contents('journal', "$query\n", FILE_APPEND);
while (str_starts_with($query, 'hold=') && !file_exists(substr($query, 5))) {
    usleep(10000);
}
echo getmypid(), ' ', file_get_contents('php://input');
