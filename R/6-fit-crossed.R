# Detecting a `nested` column that is in fact crossed with the subjects, as raters or items are.
#
# Shared labels do not show this, since casks a, b and c may be other casks in every batch. But if
# a label means the same in all subjects, its groups' estimated effects agree across them.

# The chance of a warning about a column that is truly nested.
crossed_level <- 1e-3

#' The finding that a nested column's labels have effects that the subjects share
#' @param fit A `latentfim_fit`.
#' @noRd
crossed_finding <- function(fit) {
  levels <- fit[["nested_effects"]]
  # Occasions are nested by their nature, even where there is an effect of the period too. Days and
  # sessions are tested, since subjects often share them.
  visit_pattern <- "^(occ|occasion|period|a?visit|cycle)[._]?(n|no|num|id)?$"
  is_occasion <- grepl(visit_pattern, names(levels), TRUE)
  for (column in names(levels)[!is_occasion]) {
    groups <- levels[[column]]
    chances <- vapply(matrix_columns(groups$effects), shared_effect_test, 0, groups)
    if (any(chances < crossed_level / length(chances), na.rm = TRUE)) {
      return(finding(
        "crossed",
        "{ticked(column)} seems to be crossed with the subjects, not nested in them: groups with ",
        "the same label have similar effects in different subjects. The model takes these effects ",
        "to be independent, so its variances and standard errors may be wrong. Crossed random ",
        "effects are not supported. Put {ticked(column)} in `covariates`, as a factor."
      ))
    }
  }
}

#' The p-value of an F test of the labels, after centring the effects within subjects; or NA
#'
#' It is the two-way analysis of variance if every subject has every label, and else approximate.
#' @param effects Numbers, one per group.
#' @param groups List: each group's `id` and `label`.
#' @noRd
shared_effect_test <- function(effects, groups) {
  within <- effects - stats::ave(effects, groups$id)
  shared <- stats::ave(within, groups$label)
  between_degrees <- length(unique(groups$label)) - 1
  rest_degrees <- length(effects) - length(unique(groups$id)) - between_degrees
  if (min(between_degrees, rest_degrees) < 1) {
    return(NA_real_)
  }
  ratio <- (sum(shared^2) / between_degrees) / (sum((within - shared)^2) / rest_degrees)
  stats::pf(ratio, between_degrees, rest_degrees, lower.tail = FALSE)
}
