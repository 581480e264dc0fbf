# The theme, colours and helpers that all plots share.

# These colours can be told apart by readers with any common colour blindness.
palette <- c("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

#' The start of every plot
#' @param data Data frame.
#' @param ... Strings: the column for each aesthetic.
#' @noRd
canvas <- function(data, ...) {
  ggplot2::ggplot(data, mapping(...)) +
    ggplot2::theme_bw() +
    ggplot2::theme(legend.position = "bottom", panel.grid.minor = ggplot2::element_blank())
}

#' Aesthetics from the names of columns
#' @inheritParams canvas
#' @noRd
mapping <- function(...) do.call(ggplot2::aes, lapply(list(...), as.name))

#' A panel for each value of the column `panel`, with separate axes
#' @param scales String: which axes are free.
#' @param ... Passed to `ggplot2::facet_wrap()`.
#' @noRd
panels <- function(scales = "free_y", ...) ggplot2::facet_wrap("panel", scales = scales, ...)

#' The scale for a few kinds of line or point
#' @noRd
two_colours <- function() ggplot2::scale_colour_manual(NULL, values = palette)
