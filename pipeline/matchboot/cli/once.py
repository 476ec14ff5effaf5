"""A command on which an option that is given twice is never silently overridden."""

from collections import Counter

import click

from matchboot.core.errors import InputError


class OnceEach(click.Command):
    """Refuses a repeated option, unless the option takes several values."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        given = Counter(self.make_parser(ctx).parse_args(list(args))[2])
        for option, times in given.items():
            is_flag = getattr(option, "is_flag", False)
            if times > 1 and not option.multiple and not is_flag:
                raise InputError(f"{option.opts[0]} is given {times} times. Give it once.")
        return super().parse_args(ctx, args)
