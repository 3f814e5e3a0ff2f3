<?php

// The benchmark's application for php-cgi and PHP-FPM.

declare(strict_types=1);

header('Content-Type: text/plain');
$query = $_SERVER['QUERY_STRING'];
if ($query === 'down') {
    $block = str_repeat('x', 65536);
    for ($i = 0; $i < 16; $i++) {
        echo $block;
    }
    return;
}
if ($query === 'slow') {
    usleep(20000);
}
if ($query !== 'up' || strlen((string) file_get_contents('php://input')) === (int) $_SERVER['CONTENT_LENGTH']) {
    echo "hello\n";
}
