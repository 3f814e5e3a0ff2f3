/* The benchmark's application on libfcgi. It accepts on descriptor 0. */

#include <fcgiapp.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static char block[64 * 1024];

static int has_whole_body(FCGX_Request *request)
{
    static char input[sizeof block];
    long missing = atol(FCGX_GetParam("CONTENT_LENGTH", request->envp));
    int count;

    while ((count = FCGX_GetStr(input, sizeof input, request->in)) > 0)
        missing -= count;
    return missing == 0;
}

int main(void)
{
    FCGX_Request request;

    memset(block, 'x', sizeof block);
    if (FCGX_Init() != 0 || FCGX_InitRequest(&request, 0, 0) != 0)
        return EXIT_FAILURE;
    while (FCGX_Accept_r(&request) >= 0) {
        const char *query = FCGX_GetParam("QUERY_STRING", request.envp);

        FCGX_PutS("Content-Type: text/plain\r\n\r\n", request.out);
        if (strcmp(query, "down") == 0) {
            for (int i = 0; i < 16; i++)
                FCGX_PutStr(block, sizeof block, request.out);
            continue;
        }
        if (strcmp(query, "slow") == 0)
            usleep(20000);
        if (strcmp(query, "up") != 0 || has_whole_body(&request))
            FCGX_PutS("hello\n", request.out);
    }
    return EXIT_SUCCESS;
}
