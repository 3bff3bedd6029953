"""Speed, memory and scaling, each beside a limit or a rival measured in the same run."""
