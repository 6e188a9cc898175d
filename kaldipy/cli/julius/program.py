"""Julius's own command line."""

import inspect

from kaldipy import __version__
from kaldipy.cli._framework import command


@command
def julius(argv: list[str]) -> int:
    """Run with Julius's options and jconf files, printing its results or serving its clients.

    Put ``kaldipy`` in front of a Julius command line. -h also takes a kaldipy model folder.

        julius -C main.jconf -C am-gmm.jconf -input mic -demo
        julius -h hmmdefs -hlist tiedlist -gram fruit -input rawfile -filelist files.txt -walign
        julius -C main.jconf -input adinnet -module
    """
    from kaldipy.julius._settings import parse_settings
    from kaldipy.julius._table import format_help

    settings = parse_settings(["-help"] if argv in ([], ["-h"]) else argv)
    if "-help" in settings.common:
        print((inspect.getdoc(julius) or "").replace("``", ""), format_help(), sep="\n")
    elif "-version" in settings.common:
        print(f"kaldipy {__version__}, with the options and the module protocol of Julius 4.6")
    else:
        from kaldipy.julius._program import run

        return run(settings)
    return 0
