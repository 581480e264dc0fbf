# NONMEM's subpopulations (`$MIX`) and groups of individuals (`$LEVEL`).

#' The latent classes of `$MIX`
#'
#' All their weights but one must be thetas. With two classes, covariates may add to the log odds.
#' @inheritParams define
#' @param records List: the `$MIX` records.
#' @return NULL, or a list: the `classes`, the `terms` of their weights and of any coefficients, and
#'   the value of `MIXNUM` in each class, `numbers`.
#' @noRd
read_mixture <- function(program, records) {
  if (!length(records)) {
    return(NULL)
  }
  chances <- mixing_probabilities(program, records)
  count <- length(chances)
  refuse_unless <- function(is_supported) {
    if (!is_supported) {
      refuse_in(
        records[[1]],
        "write each probability but one as a theta of its own, as in `P(1) = THETA(5)` and ",
        "`P(2) = 1 - THETA(5)`. With two, thetas times covariates may be added to the log odds."
      )
    }
  }
  thetas <- setdiff(inputs_of(program$definitions, chances), names(program$data))
  refuse_unless(all(thetas %in% program$table$name))
  # The form of the probabilities is found from their values at these arbitrary thetas.
  trial <- stats::setNames(seq_along(thetas) / (length(thetas) + 1)^2, thetas)
  at <- function(values) {
    evaluate_definitions(program$definitions, chances, c(program$data, values), nrow(program$data))
  }
  weight_of <- function(class) {
    alone <- function(theta) if (count == 2) replace(0 * trial, theta, trial[[theta]]) else trial
    Find(function(theta) agree(at(alone(theta))[[class]], trial[[theta]]), thetas) %||% ""
  }
  weights <- vapply(seq_len(count), weight_of, "")
  numbers <- order(!nzchar(weights))
  weights <- setdiff(weights, "")
  slopes <- setdiff(thetas, weights)
  refuse_unless(length(weights) == count - 1 && agree(Reduce(`+`, at(trial)), 1))
  membership <- if (length(slopes)) {
    refuse_unless(count == 2)
    log_odds <- folded("log", folded("/", chances[[numbers[[1]]]], chances[[numbers[[2]]]]))
    covariates <- lapply(slopes, function(slope) {
      copied(program, log_odds, as.list(replace(0 * trial, c(weights, slope), c(0.5, 1))))
    })
    effects <- Reduce(`+`, Map(`*`, trial[slopes], lapply(covariates, on_data, program = program)))
    linear <- stats::plogis(stats::qlogis(trial[[weights]]) + effects)
    refuse_unless(agree(at(trial)[[numbers[[1]]]], linear))
    program$columns[paste0(".", slopes)] <- covariates
    stats::reformulate(paste0(".", slopes), env = baseenv())
  }
  program$inputs$MIXNUM <- quote(MIXNUM)
  program$nearby$MIXNUM <- rep_len(seq_len(count), nrow(program$data))
  classes <- latent_classes(count, "MIXNUM", membership)
  list(classes = classes, terms = c(weights, slopes), numbers = numbers)
}

#' Run `$MIX`, whose variables the other records do not see
#' @inheritParams read_mixture
#' @return List of expressions: each subpopulation's probability.
#' @noRd
mixing_probabilities <- function(program, records) {
  current <- program$current
  on.exit(program$current <- current)
  run_statements(program, parse_code(records))
  count <- program$current$NSPOP
  names <- if (is.numeric(count) && count %in% 2:20) paste0("P(", seq_len(count), ")")
  if (is.null(names) || !all(names %in% names(program$current))) {
    refuse_in(records[[1]], "give `NSPOP` as a number from 2 to 20, and `P(1)` to `P(NSPOP)`.")
  }
  unname(program$current[names])
}

#' Blocks of `OMEGA` with the levels that `$LEVEL` gives them
#'
#' The groups become the subjects, and each individual is a nested level of its subject.
#' @inheritParams define
#' @param records List: the `$LEVEL` records.
#' @param blocks List from `find_occasions()`.
#' @noRd
with_groups_of_individuals <- function(program, records, blocks) {
  options <- record_options(records)
  if (!length(options$name)) {
    return(blocks)
  }
  place <- table_rows(options, 1)
  program$group <- code_text(program$inputs[[place$name]])
  if (length(options$name) > 1 || !program$group %in% names(program$data)) {
    refuse_in(place, "one level is supported, named by a data item, as in `SID=(3[1],4[2])`.")
  }
  program$columns$.individual <- program$inputs$NIREC
  # An occasion's label must be unique within the group.
  offset <- call("*", limits$stream_values, program$inputs$NIREC)
  for (level in grep("^[.]occasion", names(program$columns), value = TRUE)) {
    program$columns[[level]] <- call("+", program$columns[[level]], offset)
  }
  if (length(program$states)) {
    reset_each_individual(program, place)
  }
  of_groups <- fortran_numbers(fortran_tokens(gsub("\\[[^]]*\\]", "", place$value)))
  lapply(blocks, function(block) {
    is_outer <- block$index %in% of_groups
    if (any(is_outer) && (!all(is_outer) || nzchar(block$level))) {
      refuse_in(place, "the groups' etas must have blocks of their own.")
    }
    if (any(is_outer) || nzchar(block$level)) block else replace(block, "level", ".individual")
  })
}

#' Make each individual's first record a reset, since the individuals of a group are one subject
#' @inheritParams refused_value
#' @noRd
reset_each_individual <- function(program, place) {
  begins_with_sample <- call("&", program$is_first, quote(EVID == 0))
  if (occurs(program, begins_with_sample)) {
    refuse_in(place, "each individual must begin with a dose, or a record whose `EVID` is 2.")
  }
  add_check(program, begins_with_sample, place, "begins an individual with an observation")
  reset <- call("ifelse", program$is_dose, 4, 3)
  program$columns$EVID <- call("ifelse", program$is_first, reset, quote(EVID))
}
