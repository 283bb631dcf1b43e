"""One file for each family of image formats. Each gives row 0 as the bottom one."""
