# The structure of NONMEM's population: subpopulations (`$MIX`) and groups of individuals (`$LEVEL`).

#' The latent classes of `$MIX`
#'
#' Their weights must be thetas, apart from the last. With two classes, covariates may add to the log
#' odds.
#' @inheritParams define
#' @param records List: the `$MIX` records.
#' @return NULL, or a list: the `classes`, the `terms` of their weights and of any coefficients, and
#'   the value of `MIXNUM` in each class, `numbers`.
#' @noRd
read_mixture <- function(program, records) {
  if (!length(records)) {
    return(NULL)
  }
  current <- program$current
  run_statements(program, parse_code(records))
  count <- program$current$NSPOP
  chances <- if (is.numeric(count) && count %in% 2:20) {
    unname(program$current[paste0("P(", seq_len(count), ")")])
  }
  program$current <- current
  if (is.null(chances) || any(vapply(chances, is.null, NA))) {
    refuse_in(
      records[[1]],
      "give `NSPOP` as a number from 2 to 20, and each of `P(1)` to `P(NSPOP)`."
    )
  }
  thetas <- intersect(names(program$initial), dependencies(program$definitions, chances))
  at <- function(values) {
    evaluate_definitions(
      program$definitions,
      chances,
      c(program$data, as.list(values)),
      nrow(program$data)
    )
  }
  trial <- stats::setNames(seq_along(thetas) / (length(thetas) + 1)^2, thetas)
  # A weight is the probability of its class where the other thetas, which are coefficients, are 0.
  is_weight_of <- function(theta, class) {
    agree(
      at(if (count == 2) replace(0 * trial, theta, trial[[theta]]) else trial)[[class]],
      trial[[theta]]
    )
  }
  is_known <- all(
    setdiff(dependencies(program$definitions, chances), names(program$definitions)) %in%
      c(thetas, names(program$data))
  )
  weights <- vapply(
    seq_len(count),
    function(class) Find(\(theta) is_known && is_weight_of(theta, class), thetas) %||% "",
    ""
  )
  slopes <- setdiff(thetas, weights)
  numbers <- order(!nzchar(weights))
  weights <- weights[nzchar(weights)]
  log_odds <- folded("log", folded("/", chances[[numbers[[1]]]], chances[[numbers[[count]]]]))
  covariate <- function(slope) {
    copied(program, log_odds, as.list(replace(0 * trial, c(weights, slope), c(0.5, 1))))
  }
  is_supported <- length(unique(weights)) == count - 1 && (count == 2 || !length(slopes))
  covariates <- if (is_supported) {
    stats::setNames(lapply(slopes, covariate), paste0(".", slopes, recycle0 = TRUE))
  }
  if (is_supported && length(slopes)) {
    linear <- Reduce(`+`, Map(`*`, trial[slopes], lapply(covariates, on_data, program = program)))
    is_supported <- agree(
      at(trial)[[numbers[[1]]]],
      stats::plogis(stats::qlogis(trial[[weights]]) + linear)
    )
  }
  if (!is_supported || !agree(Reduce(`+`, at(trial)), 1)) {
    refuse_in(
      records[[1]],
      "write each probability but one as a theta of its own, as in `P(1) = THETA(5)` and ",
      "`P(2) = 1 - THETA(5)`. With two, thetas times covariates may be added to the log odds."
    )
  }
  program$columns[names(covariates)] <- covariates
  membership <- if (length(slopes)) stats::reformulate(names(covariates), env = baseenv())
  list(
    classes = latent_classes(count, "MIXNUM", membership),
    terms = c(weights, slopes),
    numbers = numbers
  )
}

#' Blocks of `OMEGA` with the levels that `$LEVEL` gives them
#'
#' The groups become the subjects, and each individual is a group within its subject.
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
  group <- code_text(program$inputs[[place$name]])
  if (length(options$name) > 1 || !group %in% names(program$data)) {
    refuse_in(place, "one level is supported, named by a data item, as in `SID=(3[1],4[2])`.")
  }
  outer <- fortran_numbers(fortran_tokens(gsub("\\[[^]]*\\]", "", place$value)))
  program$group <- group
  program$columns$.individual <- individual <- program$inputs$NIREC
  for (level in grep("^[.]occasion", names(program$columns), value = TRUE)) {
    program$columns[[level]] <- call(
      "+",
      program$columns[[level]],
      call("*", limits$stream_values, individual)
    )
  }
  if (length(program$states)) {
    # An individual begins with empty compartments.
    is_first <- call("!=", program$inputs$NEWIND, 2)
    add_check(
      program,
      call("&", is_first, quote(EVID == 0)),
      place,
      "begins an individual with an observation, where a dose or `EVID` 2 is needed"
    )
    if (occurs(program, call("&", is_first, quote(EVID == 0)))) {
      refuse_in(
        place,
        "each individual must begin with a dose, or with a record whose `EVID` is 2."
      )
    }
    program$columns$EVID <- call(
      "ifelse",
      is_first,
      call("ifelse", program$is_dose, 4, 3),
      quote(EVID)
    )
  }
  lapply(blocks, function(block) {
    is_outer <- block$index %in% outer
    if (any(is_outer) && (!all(is_outer) || nzchar(block$level))) {
      refuse_in(place, "the groups' etas must have blocks of their own.")
    }
    replace(block, "level"[!any(is_outer) && !nzchar(block$level)], ".individual")
  })
}
