# Occasions, which NONMEM writes as etas whose blocks of `OMEGA` are the `SAME`.

#' Turn blocks that are the `SAME` into one block with a value for each occasion
#'
#' That is exact if no row depends on two of the blocks, whatever the code does with them.
#' @inheritParams rows_depending
#' @param blocks List from `read_covariance_blocks()`.
#' @return The blocks that remain, each with its `level`: "" or the name of a computed column.
#' @noRd
find_occasions <- function(program, roots, blocks) {
  levels <- list()
  overlap <- function(uses) folded(">", joined_by("+", uses), 1)
  is_apart <- function(uses) !occurs(program, overlap(uses))
  same <- vapply(blocks, `[[`, 1, "same")
  blocks <- lapply(blocks, c, level = "")
  for (first in unique(same[duplicated(same)])) {
    copies <- blocks[same == first]
    uses <- lapply(copies, function(block) {
      rows_depending(program, roots, each_as(eta_names(block$index), 1))
    })
    if (!is_apart(uses)) {
      if (blocks[[first]]$is_fixed) {
        next
      }
      refuse_in(
        copies[[1]]$place,
        "`SAME` blocks must belong to occasions, but one record depends on two of them."
      )
    }
    shared <- lapply(levels, function(level) {
      if (length(level) == length(uses)) Map(folded, "|", level, uses)
    })
    level <- c(
      names(Filter(\(uses) length(uses) && is_apart(uses), shared)),
      paste0(".occasion", length(levels) + 1)
    )[[1]]
    levels[[level]] <- shared[[level]] %||% uses
    add_check(
      program,
      overlap(levels[[level]]),
      copies[[1]]$place,
      "depends on the effects of two occasions"
    )
    blocks[[first]]$level <- level
    for (k in which(same == first)[-1]) {
      program$definitions[eta_names(blocks[[k]]$index)] <- lapply(
        eta_names(copies[[1]]$index),
        as.name
      )
      blocks[[k]]$level <- NA
    }
  }
  for (level in names(levels)) {
    numbers <- Map(folded, "*", levels[[level]], as.double(seq_along(levels[[level]])))
    program$columns[[level]] <- folded("pmax", joined_by("+", numbers), 1)
  }
  Filter(function(block) !is.na(block$level), blocks)
}

#' The names of some etas
#' @param index Integer.
#' @noRd
eta_names <- function(index) paste0("ETA(", index, ")", recycle0 = TRUE)
