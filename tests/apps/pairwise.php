<?php
// The pairwise fixture in PHP.
[$id, $action] = explode('-', $_SERVER['QUERY_STRING']);
$directory = getenv('TEST_DIR');
$body = file_get_contents('php://input');
file_put_contents("$directory/started", "$id\n", FILE_APPEND);
while ($action === 'hang' || $action === 'hold' && !file_exists("$directory/release")) {
    usleep(10000);
}
if ($action === 'slow') {
    usleep(100000);
}
if ($action === 'crash') {
    posix_kill(getmypid(), 9);
}
http_response_code(is_numeric($action) ? (int) $action : 200);
echo "$id ", posix_geteuid(), " $body";
